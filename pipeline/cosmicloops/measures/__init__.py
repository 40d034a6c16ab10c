"""What can be measured: the quantities, the populations that they are taken on, and the ways of sampling."""
