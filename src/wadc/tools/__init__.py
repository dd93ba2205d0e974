"""An engineer's jobs: the demo, studies, commissioning, replays and reports."""
