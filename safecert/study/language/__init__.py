"""The expression language: text to graphs. It knows nothing of tables or files."""
