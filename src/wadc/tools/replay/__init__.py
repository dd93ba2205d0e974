"""`wadc replay`: an event record through the pipeline again, as a report, or as a file for other tools."""
