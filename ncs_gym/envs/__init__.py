"""The loop as Gymnasium envs, single and vector, with their ids and drawing."""
