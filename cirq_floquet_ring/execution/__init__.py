"""Jobs: splitting them to fit Engine, submitting them, and keeping what comes back."""
