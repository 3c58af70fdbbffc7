"""A search: its files, how it resumes, its tables and its report."""
