package cli

import "github.com/spf13/cobra"

// addCommands lists every command. Each uses RunE.
func addCommands(root *cobra.Command) {
	addGroup(root, "Servers",
		newServeCommand(),
	)

	addGroup(root, "Admin commands",
		newStatsCommand(),
		newGCCommand(),
		newCheckCommand(),
		newOptimizeCommand(),
		newLifecycleCommand(),
		newJobsCommand(),
		newUserCommand(),
		newBucketCommand(),
		newRestoreCommand(),
		newMetadataCommand(),
		newHealthCommand(),
	)

	addGroup(root, "Tools",
		newEstimateCommand(),
		newBenchCommand(),
		newVersionCommand(),
	)
}
