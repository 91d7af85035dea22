"""The command line: the flags of the driver, and one file per subcommand."""
