"""The worker process: blocks of samples in; modes, alarms and designs out."""
