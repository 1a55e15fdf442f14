// Package call is the machine for a call over two legs, and for the
// pre-established session that carries one call after another.
//
// Like package leg, it does no I/O. Each exported method of Env, Session, Call
// and Leg that changes anything is an event, and adds its effects to the
// leg.Step. It knows nothing of storage, metrics or traces. It leaves the headers
// and bodies of a push-to-talk standard to its dialect.Dialect.
//
// A call's State says what it waits for:
//
//	       INVITE, REFER             2xx
//	New ────────────────▶ Inviting ─────────────────────────────────▶ Established
//	 │                        ├─────────▶ AwaitingPrack ──── PRACK ──────▶ │
//	 │                        └─────────▶ AwaitingAnswer ─── ACK ────────▶ │
//	 ├── INVITE, manual ─▶ Ringing ───── 2xx ────────────────────────────▶ │
//	 ├── INVITE, automatic ──────────────────────────────────────────────▶ │
//	 └── a take-over ────▶ Recovering ── the server knows the dialog ────▶ │
//
//	any of these ── BYE, CANCEL, a failure ──▶ Releasing ── Disconnect's Ack ──▶ Ended
//
// A call on demand passes through Releasing at once. Its Media says what the
// relay does, which early media makes independent of the State:
//
//	Unjoined ──▶ Holding ──▶ Relaying ──▶ Stopped
//	    ▲───────────┴───────────┘ another branch takes over
package call
