"""The Gymnasium faces on the loop, their ids, and drawing."""
