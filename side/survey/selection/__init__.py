"""How a survey chose its SNe: the rules, and the options and files that describe them."""
