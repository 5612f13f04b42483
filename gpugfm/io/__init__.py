"""Case files, output, checkpoints and pictures."""
