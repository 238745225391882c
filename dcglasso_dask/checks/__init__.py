"""Checks for users' likely mistakes, which warn and never change the fit."""
