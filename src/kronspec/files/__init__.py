"""Problem files in; saved fields and pictures out."""
