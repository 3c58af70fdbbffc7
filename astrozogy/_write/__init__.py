"""Step 7: turn results into CCDData and files."""
