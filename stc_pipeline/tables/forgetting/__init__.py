"""`stc forget`: remove what names a vehicle or a person from old days, and keep their speeds."""
