"""From a lab's description to its folder: certificates, addresses, profiles and configs."""
