"""Surveys: how much detail a function has, found for far less than a full grid would cost."""
