"""The user's problem, checked and put into one form."""
