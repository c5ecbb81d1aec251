"""The real applications that `applications.py` installs, and the walk through each in Chromium."""
