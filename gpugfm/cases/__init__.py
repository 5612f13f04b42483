"""Case files: from TOML to a problem, with its exact solution and the summary of its run."""
