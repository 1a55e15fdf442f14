package controller

import "github.com/pocedge/pocedge/internal/siptest"

func init() { siptest.StopRepeats() }
