// Package auth decides who is asking and what they may do. It knows nothing of
// storage: secrets arrive through [Keys], and buckets and objects as values.
//
// Every request takes the same three steps. [ParseTarget] parses its path and
// query, once, for both dispatch and the signature. [Verifier.Verify] checks the
// signature, of whatever kind, and returns a [Request] with a verifying body.
// [Request.Authorize] decides on each action, and denies by default.
package auth
