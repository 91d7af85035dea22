from nutbridge.cli.entry import run

run()
