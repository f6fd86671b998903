"""What all models share: reading inputs, labelling results, storing and plotting them."""
