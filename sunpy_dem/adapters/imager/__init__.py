"""The one pipeline that every imager goes through."""
