"""Join orders from estimates, and the engines that follow them."""
