"""Small tools for every layer. They know nothing of the method."""
