"""Comparing stretchers: measures, a report, a listening test and the promotion gate."""
