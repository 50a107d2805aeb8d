"""From the steps and pieces that files hold to one trajectory."""
