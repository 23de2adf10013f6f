"""`prftps run`: a whole job from one command, by somebody who holds every site's data."""
