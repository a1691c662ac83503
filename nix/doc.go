// Package nix holds the tests of the flake and the home-manager module. They
// run a real Nix in a private store, with the stand-ins in testdata for nixpkgs
// and home-manager.
package nix
