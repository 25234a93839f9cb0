"""Raw data in other layouts than tofrecon's own, and checks that data agree with what is stated of them."""
