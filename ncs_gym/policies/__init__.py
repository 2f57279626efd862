"""What a policy is, and what works for any: functions, batches, memory and transforms."""
