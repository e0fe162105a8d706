"""`stc publish`: the tables for colleagues, with nothing personal."""
