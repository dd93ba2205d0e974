"""`wadc report`: what the grid and the controller did in a day or a month, from the archive and the journal."""
