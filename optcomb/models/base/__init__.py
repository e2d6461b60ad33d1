"""What the methods share: the contract that each of them keeps."""
