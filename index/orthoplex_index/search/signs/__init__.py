"""The sides of random planes that points lie on, and the tests that radius searches make of them."""
