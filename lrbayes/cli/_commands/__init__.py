"""One module for each subcommand, with a function ``run(args)``."""
