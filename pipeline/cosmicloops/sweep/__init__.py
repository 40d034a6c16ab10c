"""A sweep's work: what its stores lack, what that will cost, and the tasks that fill them."""
