package controller

import "github.com/pocedge/pocedge/internal/testkit/siptest"

func init() { siptest.StopRepeats() }
