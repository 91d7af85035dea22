from nutbridge.cli.main import main

main(prog_name="nutbridge")
