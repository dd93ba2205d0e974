"""What any program needs: errors, JSON, HTML, text, checkpoints and compilation."""
