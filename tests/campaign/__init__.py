"""Random hard problems, each solved by optcomb and by a brute force that shares no code or solver with it."""
