"""The figures of five papers, and what their texts claim of them. One file for each paper."""
