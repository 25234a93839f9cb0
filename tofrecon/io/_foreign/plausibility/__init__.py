"""Whether samples agree with what is stated about them."""
