"""The results of a fit, `Posterior` and `Estimate`, with their diagnostics, trees and files."""
