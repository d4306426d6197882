"""The expression language, which turns text into graphs. It knows nothing of tables or files."""
