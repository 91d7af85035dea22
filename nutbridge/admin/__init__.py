"""Work on an installation of NUT, for the subcommands. The driver never imports this."""
