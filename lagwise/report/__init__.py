"""Results for people: tables in the terminal, and the files of a comparison."""
