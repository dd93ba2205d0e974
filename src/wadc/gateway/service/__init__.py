"""`wadc run`: joins the parts to sockets, processes, the clock and signals."""
