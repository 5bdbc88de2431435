"""Events: firing them in compiled code, and keeping the list of them."""
