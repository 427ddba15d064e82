package cli

import "github.com/spf13/cobra"

// addCommands lists every command. Each uses RunE.
func addCommands(root *cobra.Command) {
	addGroup(root, "Servers") // serve, gateway, node

	addGroup(root, "Admin commands") // stats and so on

	addGroup(root, "Tools",
		newVersionCommand(),
	)
}
