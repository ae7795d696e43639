"""Methods on objects whose truth is known."""
