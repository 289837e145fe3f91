"""The polynomial chaos basis, and expectations against it."""
