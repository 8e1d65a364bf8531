"""Whether an equation and its conditions have one solution, which depends stably on the data."""
