"""Running jobs: skipping, resuming, spreading and watching them."""
