// Package deploy holds what an operator installs. Its only code is the tests of those files.
package deploy
