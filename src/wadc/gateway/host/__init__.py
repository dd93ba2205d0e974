"""The operating system's side: child processes, logs, the clock and systemd."""
