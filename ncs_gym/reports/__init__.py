"""What all reports share: tables, statistics, progress, and saving and loading."""
